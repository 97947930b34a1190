title: Acetonitrile leaves the cone of calix[4]arene, in vacuum
system:
  forcefield: [host_guest.xml]   # GAFF2 with AM1-BCC charges, as `molecules` makes it
  temperature: 300 K
  hydrogen_mass: 3 amu
ligand: resname CCN
states:
  A: {structure: host_guest.pdb}
  B: unbound
