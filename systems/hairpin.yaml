# It needs a GPU. The structure is a model, made by scripts/builders/hairpin.py.
title: Chignolin (GYDPETGTWG) in implicit water
system:
  forcefield: [amber14-all.xml, implicit/gbn2.xml]
  temperature: 300 K
  hydrogen_mass: 3 amu
states:
  A: {structure: hairpin.pdb}
  B: unfolded
