title: Double path surface
system:
  potential: double_path.potential
states:
  A: {position: [-1.033, -0.350]}
  B: {position: [1.122, 0.043]}
