// Coulomb and Lennard-Jones terms, over all pairs or with a reaction field in a periodic box.
#pragma once
#include "bonded.h"
#include "dense.h"
#include "openmm/internal/NonbondedForceImpl.h"
#include "waters.h"

// Atoms that are not in water meet all the others, which suits a few hundred of them.
class Pairs : public ReferenceCalcNonbondedForceKernel {
    using Plain = ReferenceCalcNonbondedForceKernel;
    struct Block {
        V x, f;
        F charge{}, radius{}, depth{};
    };
    Terms<2, 3> exceptions;
    broad::Dense dense;
    Waters waters;
    vector<Site> sites;
    vector<int> others;
    vector<Block> blocks;
    vector<Lanes> partners;  // of each atom in each block, among those before it
    Space space;
    bool plain;
    double dispersion = 0;

    void arrange(const vector<std::set<int>>& excluded) {
        const int atoms = sites.size();
        for (int i = 0; i < atoms; i++) {
            bool water = i + 2 < atoms && !sites[i + 1].depth && !sites[i + 2].depth;
            for (int a = 0; water && a < 3; a++) {
                water = excluded[i + a] == std::set<int>{i + (a + 1) % 3, i + (a + 2) % 3};
                water &= waters.oxygens.empty() || !memcmp(&sites[i + a], &waters.sites[a], sizeof(Site));
            }
            if (water)
                std::copy_n(&sites[i], 3, waters.sites), waters.oxygens.push_back(i), i += 2;
            else
                others.push_back(i);
        }
        blocks.resize(blocksFor(others.size())), partners.resize(others.size() * blocks.size());
        for (size_t s = 0; s < others.size(); s++) {
            Block& block = blocks[s / LANES];
            auto [charge, radius, depth] = sites[others[s]];
            block.charge[s % LANES] = charge, block.radius[s % LANES] = radius, block.depth[s % LANES] = depth;
            for (size_t t = 0; t < s; t++)
                partners[s * blocks.size() + t / LANES] |= !excluded[others[s]].count(others[t]) << t % LANES;
        }
    }

    template <bool ENERGY>
    double sum(const vector<Vec3>& x, vector<Vec3>& forces) {
        const Space space = this->space;
        const int atoms = others.size(), count = blocks.size();
        auto atom = [&](int b, int l) { return others[std::min(b * LANES + l, atoms - 1)]; };
        for (int b = 0; b < count; b++)
            blocks[b].x = gather([&](int l) { return rowOf(x[atom(b, l)], x[0]); }), blocks[b].f = V{};
        double energy = 0;
        for (int s = 1; s < atoms; s++) {
            const V here = blocks[s / LANES].x.spread(s % LANES);
            const auto [charge, radius, depth] = sites[others[s]];
            V force;
            F part{};
            for (int b = 0; b * LANES < s; b++) {
                Block& other = blocks[b];
                V d = space.nearest(here - other.x);
                F square = TABLES.masks[partners[s * count + b]] ? dot(d, d) : all(INFINITY);
                F push = space.push<true, ENERGY>(square, charge * other.charge, radius + other.radius,
                                                  depth * other.depth, part);
                force += d * push, other.f -= d * push;
            }
            forces[others[s]] += force.sum();
            if (ENERGY) energy += total(part);
        }
        for (int b = 0; b < count; b++) scatter(blocks[b].f, [&](int l, Row r) { addRow(forces[atom(b, l)], r); });
        return energy + waters.add<ENERGY>(space, x, others, sites, forces);
    }

public:
    using Plain::Plain;

    void initialize(const System& system, const NonbondedForce& force) override {
        Plain::initialize(system, force);
        space.periodic = force.getNonbondedMethod() == NonbondedForce::CutoffPeriodic;
        plain = !space.periodic && force.getNonbondedMethod() != NonbondedForce::NoCutoff;
        plain |= force.getUseSwitchingFunction() || force.getNumGlobalParameters();
        plain |= force.getExceptionsUsePeriodicBoundaryConditions();
        if (plain) return;
        for (int i = 0; i < force.getNumParticles(); i++) {
            double charge, sigma, epsilon;
            force.getParticleParameters(i, charge, sigma, epsilon);
            sites.push_back({float(charge * sqrt(ONE_4PI_EPS0)), float(sigma / 2), float(2 * sqrt(epsilon))});
        }
        vector<std::set<int>> excluded(sites.size());
        for (int n = 0, i, j; n < force.getNumExceptions(); n++) {
            double both, sigma, epsilon;
            force.getExceptionParameters(n, i, j, both, sigma, epsilon);
            excluded[i].insert(j), excluded[j].insert(i);
            if (both || epsilon) exceptions.add({i, j}, {ONE_4PI_EPS0 * both, sigma * sigma, 4 * epsilon});
        }
        if (!space.periodic) return dense.arrange(sites, excluded);
        arrange(excluded);
        double dielectric = force.getReactionFieldDielectric(), cutoff = force.getCutoffDistance();
        double field = (dielectric - 1) / (2 * dielectric + 1) / pow(cutoff, 3);
        space.reach = all(cutoff * cutoff), space.field = all(field);
        space.shift = all(1 / cutoff + field * cutoff * cutoff);
        if (force.getUseDispersionCorrection()) dispersion = NonbondedForceImpl::calcDispersionCorrection(system, force);
    }

    void copyParametersToContext(ContextImpl& context, const NonbondedForce& force, int a, int b, int c,
                                 int d) override {
        Plain::copyParametersToContext(context, force, a, b, c, d);
        plain = true;
    }

    double execute(ContextImpl& context, bool wantsForces, bool wantsEnergy, bool direct,
                   bool reciprocal) override {
        const Vec3* box = dataOf(context).periodicBoxVectors;
        bool cramped = space.periodic && std::min({box[0][0], box[1][1], box[2][2]}) < 2 * sqrt(space.reach[0]);
        if (plain || !direct || cramped) return Plain::execute(context, wantsForces, wantsEnergy, direct, reciprocal);
        for (int a = 0; a < 3; a++) space.edges[a] = {all(box[a][0]), all(box[a][1]), all(box[a][2])};
        space.per = {all(1 / box[0][0]), all(1 / box[1][1]), all(1 / box[2][2])};
        space.leaning = box[1][0] || box[2][0] || box[2][1];
        vector<Vec3>&x = *dataOf(context).positions, &forces = *dataOf(context).forces;
        double energy = space.periodic ? wantsEnergy ? sum<true>(x, forces) : sum<false>(x, forces)
                        : wantsEnergy  ? dense.sum<true>(x, forces)
                                       : dense.sum<false>(x, forces);
        energy += exceptions.apply(context, [](V* x, auto& p, V* f) {
            V d = x[0] - x[1];
            F over = inverseRoot(dot(d, d)), s2 = p[1] * over * over, s6 = s2 * s2 * s2;
            f[0] = d * ((p[0] * over + p[2] * s6 * (12.f * s6 - 6.f)) * over * over), f[1] = -f[0];
            return p[0] * over + p[2] * s6 * (s6 - 1.f);
        });
        return energy + dispersion / (box[0][0] * box[1][1] * box[2][2]);
    }
};
