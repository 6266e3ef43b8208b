"""numba's kernels: functions of arrays and numbers, which keep no state.

numba's cache notices a change only in a kernel's own file. So no kernel calls one in another file,
and a file that needs a short loop such as ``_dot`` has its own.
"""
