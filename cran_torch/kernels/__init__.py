"""What compiled kernels are built from: SIMD lanes, Cholesky, threads and the cache."""
