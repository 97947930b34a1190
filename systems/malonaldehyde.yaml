title: Proton transfer in malonaldehyde, with GFN2-xTB
system:
  python: malonaldehyde.py   # needs the extra [xtb]
  temperature: 300 K
states:
  A: {structure: malonaldehyde_a.pdb}   # the proton on O1
  B: {structure: malonaldehyde_b.pdb}   # the proton on O3
