"""Everything that a user can call on a built-in model, beside its fastest peer.

python -m benchmarks.interfaces               # every job, on a small and on a large input
python -m benchmarks.interfaces lasso ridge   # those whose names have one of these words

`jobs` has the data and the peers. The clock runs from NumPy's or SciPy's arrays to the result, and
jaxsan has no options. Each row runs in a new process, which times every entrant's first call, after
the imports. The entrants then take turns, the peers with one thread and with two, and the fastest
call of each counts. A speed-up is the best peer's time over jaxsan's.

A peer has the tolerance at which its result is about as exact as jaxsan's. The last column has the
largest difference between the two results, over their largest entry.
"""
