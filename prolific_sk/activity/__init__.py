"""From days of activity counts to the profile and the views."""
