"""``least_squares`` and ``curve_fit``: scipy's arguments in, and its results out."""
