"""The small parts of MATLAB's language and file format that cases use. No code is run."""
