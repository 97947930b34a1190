"""The parts from which a System is built: its forces, its box, its solvent and its barostat."""
