"""Reading the files that a trial really has, and writing results safely."""
