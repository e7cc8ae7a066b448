"""All that is read and written: models, matrices as MATLAB has them, tables and logs."""
