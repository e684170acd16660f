"""`vmap` for large batches."""

import jax

batch = jax.vmap
