"""Tables, as people, spreadsheets and simulation programs save them.

Reading has four steps, and none goes back on an earlier one:

1. `layout` finds the delimiter, the header and the rows.
2. `names` reads the header: each column's quantity, unit and time.
3. `roles` decides which columns are coordinates and values, and why the others are skipped.
4. `cells` turns the chosen columns into numbers.

Whatever a step skips goes into the `notes`.
"""
