"""Discrete-time models of a delay system between a hold and a sampler.

Start at `discretise.py`. It may import `_simulation` and the layers below it.

With no delay inside a loop, `exact.py` samples lumped delays, `antiderivatives.py` kernels of a low
degree, and `feedforward.py` all other kernels. `loops.py` takes the rest.

Time is counted in samples here. A *recurrence* is a `Realization` that is read in discrete time:
x[k+1] = sum_j A_j x[k-j] + sum_j B_j u[k-j] and y[k] = sum_j C_j x[k-j] + sum_j D_j u[k-j].
"""
