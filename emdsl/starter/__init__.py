"""Write a first model for a table.

marks, columns, ranges                  what each column holds, and the values that it can take
identities, skips, panels, keys, totals what ties its columns and rows together
findings                                all of that, for one table
candidates, trials, choice              the equations to try, their errors on hidden cells, and the one that is written
lines, text                             the model as text
"""
