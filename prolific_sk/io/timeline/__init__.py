"""From timestamps to days: dates, clocks, epochs and wear."""
