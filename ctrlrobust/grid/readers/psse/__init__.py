"""PSS/E power-flow and dynamics files."""
