title: Valine dipeptide in vacuum, from two structures alone
system:
  forcefield: [amber99sb.xml]
  temperature: 300 K
states:
  A: {structure: valine_a.pdb}   # φ < 0
  B: {structure: valine_b.pdb}   # φ > 0
