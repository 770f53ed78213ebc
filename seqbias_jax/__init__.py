from seqbias_jax._errors import (
    ConvergenceError,
    DataError,
    SeqbiasError,
    SeqbiasWarning,
    SpecificationError,
)
