title: Ace-Ala₂-Nme in vacuum, through two intermediates
system:
  forcefield: [amber99sb.xml]
  temperature: 300 K
states:
  A: {structure: tripeptide_a.pdb}   # both φ < 0
  B: {structure: tripeptide_b.pdb}   # both φ > 0
