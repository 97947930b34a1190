// Eight floats at a time, and what the kernels need of OpenMM's Reference platform.
#pragma once
#include <immintrin.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <map>
#include <set>
#include <vector>

// The header with this guard needs a library that OpenMM does not ship.
#define OPENMM_REFERENCECONSTANTPOTENTIAL_H_
namespace OpenMM {
class ReferenceConstantPotentialSolver;
}

#include "OpenMM.h"
#include "ReferenceKernels.h"
#include "SimTKOpenMMRealType.h"
#include "SimTKOpenMMUtilities.h"
#include "openmm/internal/ContextImpl.h"

using namespace OpenMM;
using std::array;
using std::vector;

constexpr int LANES = 8;
typedef float F __attribute__((vector_size(32)));
typedef int Mask __attribute__((vector_size(32)));
constexpr Mask COUNTING = {0, 1, 2, 3, 4, 5, 6, 7};

inline ReferencePlatform::PlatformData& dataOf(ContextImpl& context) {
    return *static_cast<ReferencePlatform::PlatformData*>(context.getPlatformData());
}

inline F all(float x) { return _mm256_set1_ps(x); }
inline F only(Mask kept, F x) { return F(kept & Mask(x)); }
inline F larger(F a, F b) { return _mm256_max_ps(a, b); }
inline Mask below(F a, F b) { return a < b; }
inline F absolute(F x) { return only(Mask{} + 0x7fffffff, x); }
inline F rounded(F x) { return _mm256_round_ps(x, _MM_FROUND_NO_EXC); }
inline F root(F x) { return _mm256_sqrt_ps(x); }
inline F inverse(F x) { return 1.f / x; }
inline F roughInverseRoot(F x) { return _mm256_rsqrt_ps(x); }
inline F exponentOf(F x) { return __builtin_convertvector((Mask(x) >> 23) - 127, F); }
inline F doubled(F x, F times) { return F(Mask(x) + (__builtin_convertvector(times, Mask) << 23)); }

inline float reduced(F x, F join(F, F)) {
    x = join(x, _mm256_permute2f128_ps(x, x, 1)), x = join(x, _mm256_permute_ps(x, 0x4E));
    return join(x, _mm256_permute_ps(x, 0xB1))[0];
}
inline float total(F x) { return reduced(x, [](F a, F b) { return a + b; }); }

// A set of lanes, stored as the bits of a byte.
using Lanes = unsigned char;
inline Lanes lanesOf(Mask mask) { return _mm256_movemask_ps(F(mask)); }
inline Mask before(int count) { return COUNTING < count; }
inline const struct Tables {
    Mask masks[256], packed[256]{};  // of each set, and its lanes moved to the front
    Tables() {
        for (int set = 0; set < 256; set++) {
            masks[set] = (set >> COUNTING & 1) != 0;
            for (int l = 0, n = 0; l < LANES; l++)
                if (set >> l & 1) packed[set][n++] = l;
        }
    }
} TABLES;

#include "lanes.h"

// One atom's vector with a spare fourth entry, so that eight of them transpose into a `V`.
typedef float Row __attribute__((vector_size(16)));
using Atoms = array<int, LANES>;

inline __m256d wide(const Vec3& v) { return __m256d{v[0], v[1], v[2], 0}; }
inline Row rowOf(__m256d v) { return _mm256_cvtpd_ps(v); }
inline Row rowOf(const Vec3& v, const Vec3& origin) { return rowOf(wide(v) - wide(origin)); }
inline void addRow(Vec3& v, Row row) { v += Vec3(row[0], row[1], row[2]); }

inline void transpose(F& a, F& b, F& c, F& d) {
    F p = _mm256_unpacklo_ps(a, b), q = _mm256_unpacklo_ps(c, d);
    F r = _mm256_unpackhi_ps(a, b), s = _mm256_unpackhi_ps(c, d);
    a = _mm256_shuffle_ps(p, q, 0x44), b = _mm256_shuffle_ps(p, q, 0xEE);
    c = _mm256_shuffle_ps(r, s, 0x44), d = _mm256_shuffle_ps(r, s, 0xEE);
}

template <class Read>
inline V gather(Read row) {
    F v[4];
#pragma GCC unroll 4
    for (int k = 0; k < 4; k++) v[k] = _mm256_set_m128(row(k + 4), row(k));
    transpose(v[0], v[1], v[2], v[3]);
    return {v[0], v[1], v[2]};
}

template <class Write>
inline void scatter(const V& from, Write write) {
    F v[4] = {from.x, from.y, from.z, F{}};
    transpose(v[0], v[1], v[2], v[3]);
#pragma GCC unroll 4
    for (int k = 0; k < 4; k++) write(k, _mm256_castps256_ps128(v[k])), write(k + 4, _mm256_extractf128_ps(v[k], 1));
}
