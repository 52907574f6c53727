"""The paper's continuous design: `run` calls `relaxing`, a gradient descent, then `rounding`."""
