"""SAN as optax gradient transformations: `adaptive_san` for raw data, and the paper's `san`."""

from jaxsan._solvers.minibatches.state import AdaptiveSANOptState
from jaxsan.optax._adaptive import adaptive_san
from jaxsan.optax._flax import apply_gradients
from jaxsan.optax._san import SANOptState, san

__all__ = ["AdaptiveSANOptState", "SANOptState", "adaptive_san", "apply_gradients", "san"]
