"""The deformable registration: one loop over pyramid levels, with two update rules.

Start with `solver`, which has the loop. `level` states the optimal control problem, `optimise`
solves it, and `compositive` and `stationary` say what becomes of the velocity that it finds.
"""
