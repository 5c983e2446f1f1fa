"""The state file: its format, and the migrations from older ones.

- Trees are stored as arrays, and scikit-learn regressors with skops, which is limited to
  scikit-learn's own classes.
- A component named as `module:Class` is imported on opening, unless its module is a `__main__` or
  part of Python. The class is built only if it has a component's methods.
- Opening checks every key, shape and position, and what a plugin has learned if it offers a check.
  Saving checks that each component can be rebuilt from its parameters.
- Each meter keeps the `revise` window and up to two more weeks. Each node keeps the longest lag,
  plus as many days as `train` has if models are refitted.
- Readings are loaded and checked 512 meters at a time, as they are needed.
- The file keeps its permissions, and its owner if the system allows.
"""
