"""The paper's matrices, inputs, tables and figures."""
