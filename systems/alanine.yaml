title: Alanine dipeptide in vacuum
system:
  forcefield: [amber99sb.xml]
  temperature: 300 K
states:
  A: {structure: alanine_a.pdb}   # C7eq
  B: {structure: alanine_b.pdb}   # C7ax
descriptors:
  - {type: distances, among: not element H}
# These only label the figures of the report. The run does not see them.
variables:
  phi: {type: torsions, atoms: [[4, 6, 8, 14]]}
  theta: {type: torsions, atoms: [[5, 4, 6, 8]]}
  psi: {type: torsions, atoms: [[6, 8, 14, 16]]}
