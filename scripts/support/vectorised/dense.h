// Coulomb and Lennard-Jones terms between all pairs, without a box or a cutoff.
#pragma once
#include "broad.h"
#include "waters.h"

namespace broad {
class Dense {
    vector<F> charge, radius, depth, apart;  // the last is 1 for each atom's partners before it
    vector<V> x, f;

public:
    void arrange(const vector<Site>& sites, const vector<std::set<int>>& excluded) {
        const int atoms = sites.size(), count = blocksFor(atoms + CHAINS - 1);
        charge.resize(count), x.resize(count), apart.resize(count * count * LANES);
        radius = depth = charge;
        for (int i = 0; i < atoms; i++) {
            lane(charge, i) = sites[i].charge, lane(radius, i) = sites[i].radius, lane(depth, i) = sites[i].depth;
            for (int j = 0; j < i; j++) lane(apart, i * count * LANES + j) = !excluded[i].count(j);
        }
    }

    template <bool ENERGY>
    double sum(const vector<Vec3>& positions, vector<Vec3>& forces) {
        const int atoms = positions.size(), count = x.size();
        spreadOut(positions, x), f.assign(count, V{});
        F energy{};
        for (int i = 0; i < atoms; i += CHAINS) {
            const W here = three(x, i);
            const G q = three(charge, i), r = three(radius, i), e = three(depth, i);
            V force[CHAINS];
            for (int b = 0; b * LANES < i + CHAINS - 1; b++) {
                Mask on[CHAINS];
                for (int m = 0; m < CHAINS; m++) on[m] = below(F{}, apart[(i + m) * count + b]);
                W d(here[0] - x[b], here[1] - x[b], here[2] - x[b]);
                G over = only(on, inverseRoot(d.square())), near = (r + radius[b]) * over;
                G cube = near * near * near, sixth = cube * cube;
                G coulomb = q * charge[b] * over, drawn = e * depth[b] * sixth;
                G push = (coulomb + drawn * (12.f * sixth - 6.f)) * over * over;
                if (ENERGY) energy += together(coulomb + drawn * (sixth - 1.f));
                for (int m = 0; m < CHAINS; m++) force[m] += d[m] * push[m], f[b] -= d[m] * push[m];
            }
            for (int m = 0; m < CHAINS && i + m < atoms; m++) forces[i + m] += force[m].sum();
        }
        for (int i = 0; i < atoms; i++) forces[i] += f[i / LANES].at(i % LANES);
        return total(energy);
    }
};
}  // namespace broad
