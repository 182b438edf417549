"""The equations, inputs and events of a model, as functions of arrays."""
