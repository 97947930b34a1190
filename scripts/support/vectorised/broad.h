// Sixteen floats at a time where the processor has AVX-512, for the loops over all pairs.
#pragma once
#include "vectors.h"

namespace broad {
#ifdef __AVX512F__
constexpr int LANES = 16;
typedef float F __attribute__((vector_size(64)));
using Mask = __mmask16;

inline F all(float x) { return _mm512_set1_ps(x); }
inline F only(Mask kept, F x) { return _mm512_maskz_mov_ps(kept, x); }
inline Mask below(F a, F b) { return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ); }
inline Mask before(int count) { return (1 << std::clamp(count, 0, LANES)) - 1; }
inline Mask lanesOf(Mask mask) { return mask; }
inline F larger(F a, F b) { return _mm512_max_ps(a, b); }
inline F rounded(F x) { return _mm512_roundscale_ps(x, _MM_FROUND_NO_EXC); }
inline F inverse(F x) { return 1.f / x; }
inline F roughInverseRoot(F x) { return _mm512_rsqrt14_ps(x); }
inline F exponentOf(F x) { return _mm512_getexp_ps(x); }
inline F doubled(F x, F times) { return _mm512_scalef_ps(x, times); }
inline float total(F x) { return _mm512_reduce_add_ps(x); }

#include "lanes.h"
#endif

// From the first atom. The spare lanes lie far away.
inline void spreadOut(const vector<Vec3>& positions, vector<V>& x) {
    for (size_t i = 0; i < x.size() * LANES; i++) {
        Vec3 d = i < positions.size() ? positions[i] - positions[0] : Vec3(9, 9, 9);
        V& block = x[i / LANES];
        block.x[i % LANES] = d[0], block.y[i % LANES] = d[1], block.z[i % LANES] = d[2];
    }
}

inline W three(const vector<V>& x, int i) {
    auto atom = [&](int j) { return x[j / LANES].spread(j % LANES); };
    return W(atom(i), atom(i + 1), atom(i + 2));
}
inline G three(vector<F>& each, int i) { return chains([&](int m) { return all(lane(each, i + m)); }); }
}  // namespace broad
