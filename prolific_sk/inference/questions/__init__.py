"""What the tests of a question fixed in advance share: margins, cells and their linear model."""
