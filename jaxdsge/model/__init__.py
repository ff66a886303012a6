"""The one model class, and its translation to JAX."""
