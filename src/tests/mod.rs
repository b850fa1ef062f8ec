//! Random sequences of operations, checked against a reference model.
