"""Ready-made models, written with the public interface."""

from jaxmdp.problems._exports_deriv import *  # noqa: F403
from jaxmdp.problems._exports_gen import *  # noqa: F403
from jaxmdp.problems._exports_papers import *  # noqa: F403
