"""What a fit minimises, in the form that the driver descends, refines and checks."""
