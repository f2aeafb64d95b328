"""Time to ‖∇f‖ ≤ 1e-6, against every peer, in one run: `python -m benchmarks.race`.

The clock runs from a NumPy or SciPy matrix to the coefficients, which NumPy checks. `tasks` has the
objectives. Each peer gets the loosest tolerance that reaches the goal, and every entrant gets its
better format, dense or sparse. Up to three of the fastest peers then take turns with jaxsan, on one
and on two threads, for seven rounds, or three if they need over a second. A turn is the fastest of
two to ten fits, or one fit if that takes over 0.4 s.

The tables have the median turns, and in brackets the range of the rounds' ratios. The first call is
on the sparse format where a set has one, and the peak is the growth of the process in a warm fit.
Sets marked † are small or generated, and do not count in the mean.

One L1 or group-lasso fit has a hundredth of the strength that zeroes every coefficient, and a path
has 100 strengths between the two. adelie runs only in the interpreter that `--adelie` names.
"""
