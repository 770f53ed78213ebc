"""What any work needs from its process: threads, other processes, progress, the cache and output.

Import each module by its own name. Some load JAX or NumPy, which `seqbias --help` must not.
"""
