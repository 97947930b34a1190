title: Proline dipeptide in vacuum, trans to cis
system:
  forcefield: [amber99sb.xml]
  temperature: 300 K
states:
  A: {structure: proline_a.pdb}   # ω = 180°
  B: {structure: proline_b.pdb}   # ω = 0°
