// Pairs in which one atom or both belong to a rigid three-site water.
#pragma once
#include "vectors.h"

// A periodic box with a reaction field.
struct Space {
    V edges[3], per;
    F reach{}, field{}, shift{};
    bool periodic = false, leaning = false;

    V nearest(V d) const {
        if (leaning) {
            d -= edges[2] * rounded(d.z * per.z), d -= edges[1] * rounded(d.y * per.y);
            d.x -= rounded(d.x * per.x) * edges[0].x;
            return d;
        }
        return {d.x - rounded(d.x * per.x) * edges[0].x, d.y - rounded(d.y * per.y) * edges[1].y,
                d.z - rounded(d.z * per.z) * edges[2].z};
    }

    // The force over the distance. `both` is the product of the charges, and `depth` is 4 epsilon.
    template <bool DISPERSION, bool ENERGY>
    F push(F square, F both, F sigma, F depth, F& energy) const {
        const Mask on = square < reach;
        if (!DISPERSION && !ENERGY) {  // Newton's step, taken on the cube
            F rough = roughInverseRoot(square), r2 = rough * rough;
            return only(on, r2 * rough * (2.5f * both - 1.5f * both * (square * r2)) - 2.f * field * both);
        }
        F over = inverseRoot(square), o2 = over * over;
        F push = both * (over * o2 - 2.f * field), term = both * (over + field * square - shift);
        if (DISPERSION) {
            F s2 = sigma * sigma * o2, s6 = s2 * s2 * s2, drawn = depth * s6;
            push += drawn * (12.f * s6 - 6.f) * o2, term += drawn * (s6 - 1.f);
        }
        if (ENERGY) energy += only(on, term);
        return only(on, push);
    }
};

struct Site {
    float charge, radius, depth;  // which combine by a product, a sum and a product
};

class Waters {
    typedef short Shorts __attribute__((vector_size(32)));
    vector<Row> places, pushes;  // three for each water, and for a spare one that fills unused lanes
    // Halfway between the hydrogens, as fractions of the box, which wrap as integers do.
    vector<array<Shorts, 3>> middles;
    Vec3 sides;
    vector<unsigned> near;  // in bytes, from the start of those rows
    struct Met {
        V x[3];
        F pair[9];  // the square of a distance, and then the force over that distance
    };
    vector<Met> met;

    static constexpr int BYTES = 3 * sizeof(Row);
    static Row& at(Row* rows, size_t bytes, int atom) { return reinterpret_cast<Row*>((char*)rows + bytes)[atom]; }
    short fraction(Row x, int axis) const { return lrint(x[axis] / sides[axis] * 65536); }

    // Lists those of the first `count` whose middles lie within `reach` of `x`, and returns how many.
    int list(Row x, int count, float reach) {
        const double unit = std::max({sides[0], sides[1], sides[2]}) / 32767;
        const short limit = std::min(pow(reach / unit, 2) / 32768 + 4, 32767.);
        Shorts here[3], scale[3];
        for (int a = 0; a < 3; a++) here[a] = Shorts{} + fraction(x, a), scale[a] = Shorts{} + short(sides[a] / unit);
        unsigned *const first = near.data(), *next = first;
        const auto* those = middles.data();
        Mask start{};
        for (int left = count; left > 0; left -= 2 * LANES, those++) {
            Shorts square{};
            for (int a = 0; a < 3; a++) {
                __m256i d = _mm256_mulhi_epi16(__m256i(here[a] - (*those)[a]), __m256i(scale[a]));
                square += Shorts(_mm256_mulhrs_epi16(d, d));
            }
            const __m256i within = __m256i(square < limit);
            const unsigned bits = _mm256_movemask_epi8(_mm256_packs_epi16(within, within));
            for (Lanes kept : {Lanes(bits), Lanes(bits >> 16)}) {
                _mm256_storeu_si256(reinterpret_cast<__m256i*>(next), __m256i(TABLES.packed[kept] * BYTES + start));
                next += __builtin_popcount(kept), start += LANES * BYTES;
            }
        }
        while (next > first && next[-1] >= unsigned(count * BYTES)) next--;
        std::fill_n(next, LANES, oxygens.size() * BYTES);
        return next - first;
    }

    // `N` atoms, a water or else one alone, meet the first `count` waters. If the box is not `ROOMY`,
    // each pair needs an image of its own.
    template <int N, bool ROOMY, bool ENERGY>
    float meet(const Space space, const Row* x, const Site* own, Row middle, int count, float reach, Vec3* forces) {
        auto spread = [](Row r) { return V{all(r[0]), all(r[1]), all(r[2])}; };
        const int found = list(middle, count, ROOMY ? reach : INFINITY);
        Row *const places = this->places.data(), *const pushes = this->pushes.data();
        Met* const met = this->met.data();
        // The work comes in stages, so that the processor finds independent operations side by side.
        const int rounds = blocksFor(found);
        for (int n = 0; n < rounds; n++) {
            size_t those[LANES];
            std::copy_n(&near[n * LANES], LANES, those);
            V moved;
#pragma GCC unroll 3
            for (int b : {1, 2, 0}) {
                V other = gather([&](int l) { return at(places, those[l], b); });
                if (ROOMY && b == 1) moved = spread(middle) - other, moved -= space.nearest(moved);
                met[n].x[b] = other + moved;
            }
        }
        V here[N];
        for (int a = 0; a < N; a++) here[a] = spread(x[a]);
        auto apart = [&](int a, const V& other) { return ROOMY ? here[a] - other : space.nearest(here[a] - other); };
        for (int n = 0; n < rounds; n++) {
            const F spare = only(COUNTING + n * LANES >= found, all(9));
#pragma GCC unroll 9
            for (int k = 0; k < 3 * N; k++) {
                V d = apart(k % N, met[n].x[k / N]);
                met[n].pair[k] = spare + d.x * d.x + d.y * d.y + d.z * d.z;
            }
        }
        F energy{};
        for (int n = 0; n < rounds; n++)
            met[n].pair[0] = space.push<true, ENERGY>(met[n].pair[0], all(own[0].charge * sites[0].charge),
                                                      all(own[0].radius + sites[0].radius),
                                                      all(own[0].depth * sites[0].depth), energy);
        for (int k = 1; k < 3 * N; k++) {
            const F both = all(own[k % N].charge * sites[k / N].charge);
            for (int n = 0; n < rounds; n++) met[n].pair[k] = space.push<false, ENERGY>(met[n].pair[k], both, F{}, F{}, energy);
        }
        V force[N];
        for (int n = 0; n < rounds; n++) {
            size_t those[LANES];
            std::copy_n(&near[n * LANES], LANES, those);
#pragma GCC unroll 3
            for (int b = 0; b < 3; b++) {
                V back;
#pragma GCC unroll 3
                for (int a = 0; a < N; a++) {
                    V push = apart(a, met[n].x[b]) * met[n].pair[N * b + a];
                    force[a] += push, back = a ? back + push : push;
                }
                scatter(back, [&](int l, Row r) { at(pushes, those[l], b) -= r; });
            }
        }
        for (int a = 0; a < N; a++) forces[a] += force[a].sum();
        return total(energy);
    }

public:
    vector<int> oxygens;  // each followed by its hydrogens, which have no Lennard-Jones terms
    Site sites[3];

    // `others` are the numbers of the atoms that are not in water.
    template <bool ENERGY>
    double add(const Space& space, const vector<Vec3>& x, const vector<int>& others, const vector<Site>& kinds,
               vector<Vec3>& forces) {
        const int count = oxygens.size();
        places.resize(3 * count + 3), pushes.assign(3 * count + 3, Row{});
        sides = Vec3(space.edges[0].x[0], space.edges[1].y[0], space.edges[2].z[0]);
        middles.resize(count / 16 + 1), met.resize(blocksFor(count)), near.resize(count + 3 * LANES);
        double widest = 0, energy = 0;
        for (int w = 0; w < count; w++) {
            const Vec3 *atoms = &x[oxygens[w]], middle = (atoms[1] + atoms[2]) / 2;
            for (int a = 0; a < 3; a++) {
                places[3 * w + a] = rowOf(atoms[a], x[0]);
                middles[w / 16][a][w % 16] = fraction(rowOf(middle, x[0]), a);
                widest = std::max(widest, (atoms[a] - middle).dot(atoms[a] - middle));
            }
        }
        // No atom lies further than `size` from its middle.
        const float size = sqrt(widest), cutoff = sqrt(space.reach[0]);
        const float half = std::min({sides[0], sides[1], sides[2]}) / 2;
        auto sum = [&](auto roomy) {
            for (int w = 1; w < count; w++)
                energy += meet<3, roomy.value, ENERGY>(space, &places[3 * w], sites, (places[3 * w + 1] + places[3 * w + 2]) / 2,
                                                       w, cutoff + 2 * size, &forces[oxygens[w]]);
            for (int i : others) {
                const Row at = rowOf(x[i], x[0]);
                energy += meet<1, roomy.value, ENERGY>(space, &at, &kinds[i], at, count, cutoff + size, &forces[i]);
            }
        };
        cutoff + 3 * size < half && !space.leaning ? sum(std::true_type()) : sum(std::false_type());
        for (int w = 0; w < count; w++)
            for (int a = 0; a < 3; a++) addRow(forces[oxygens[w] + a], pushes[3 * w + a]);
        return energy;
    }
};
