"""The printed result and the HTML report, made from results alone."""
