// OpenMM's LangevinMiddleIntegrator, for constraints that make stars or triangles of at most three.
#pragma once
#include "vectors.h"

class Langevin : public ReferenceIntegrateLangevinMiddleStepKernel {
    using Plain = ReferenceIntegrateLangevinMiddleStepKernel;
    typedef unsigned Bits __attribute__((vector_size(32)));
    // A star's constraints join atom 0 to atoms 1, 2 and 3. A triangle's last joins 1 to 2 instead.
    // A missing atom has the number -1 and no mobility.
    struct Block {
        array<Atoms, 4> atoms;
        F mobility[4]{}, squares[3]{};
        int count = 0;
    };
    vector<Block> stars, triangles;
    bool plain = false;

    static Bits mixed(Bits x) {  // Wellons' lowbias32
        x = (x ^ x >> 16) * 0x7feb352d, x = (x ^ x >> 15) * 0x846ca68b;
        return x ^ x >> 16;
    }

    // Normal numbers by Box and Muller, from a counter under two keys.
    struct Noise {
        Bits counter;
        unsigned key;
        F uniform() {
            Bits bits = mixed(mixed(counter += LANES) ^ key);
            return (__builtin_convertvector(Mask(bits >> 1), F) + .5f) * 0x1p-31f;
        }
        void two(F& a, F& b) {
            F size = root(larger(-2.f * logarithm(uniform()), F{}));
            F half = (uniform() - .5f) * float(M_PI), h2 = half * half, s = all(1), c = all(1);
            for (int n = 12; n > 0; n -= 2)
                s = 1.f - s * h2 * (1.f / (n * (n + 1))), c = 1.f - c * h2 * (1.f / (n * (n - 1)));
            s *= half, a = size * (c * c - s * s), b = size * 2.f * s * c;
        }
    };

    template <bool TRIANGLE>
    static void advance(const Block& block, ReferencePlatform::PlatformData& data, Noise& noise, float dt,
                        float kept, float heat) {
        constexpr int N = TRIANGLE ? 3 : 4, from[3] = {0, 0, TRIANGLE}, to[3] = {1, 2, N - 1};
        vector<Vec3>&positions = *data.positions, &velocities = *data.velocities;
        const F* w = block.mobility;
        V x[N], v[N], moved[N], kick[4], r[3];
        for (int n = 0; n < N; n++) {
            auto of = [&](vector<Vec3>& each, int k, int l) { return wide(each[std::max(block.atoms[k][l], 0)]); };
            if (n) x[n] = gather([&](int l) { return rowOf(of(positions, n, l) - of(positions, 0, l)); });
            v[n] = gather([&](int l) { return rowOf(of(velocities, n, l)); });
            v[n] += gather([&](int l) { return rowOf(of(*data.forces, n, l)); }) * (dt * w[n]);
        }
        for (int k = 0; k < 3; k++) r[k] = x[to[k]] - x[from[k]];

        // Moves `these` along the constraints so as to undo `misses`, which are measured along `along`.
        auto correct = [&](V* these, const V* along, F* misses) {
            F a[3][3];
            for (int k = 0; k < 3; k++) {
                Mask real = block.squares[k] > 0;
                misses[k] = only(real, misses[k]);
                for (int m = 0; m < 3; m++) {
                    F shared = w[to[k]] * float((to[k] == to[m]) - (to[k] == from[m])) +
                               w[from[k]] * float((from[k] == from[m]) - (from[k] == to[m]));
                    a[k][m] = real ? shared * dot(along[k], r[m]) : all(k == m);
                }
            }
            V rows[3] = {{a[0][0], a[0][1], a[0][2]}, {a[1][0], a[1][1], a[1][2]}, {a[2][0], a[2][1], a[2][2]}};
            V first = cross(rows[1], rows[2]);
            V found = (first * misses[0] + cross(rows[2], rows[0]) * misses[1] +
                       cross(rows[0], rows[1]) * misses[2]) * (1.f / dot(rows[0], first));
            F factors[3] = {found.x, found.y, found.z};
            for (int k = 0; k < 3; k++) {
                V push = r[k] * only(block.squares[k] > 0, factors[k]);
                these[to[k]] -= push * w[to[k]], these[from[k]] += push * w[from[k]];
            }
        };
        F misses[3];
        for (int k = 0; k < 3; k++) misses[k] = dot(r[k], v[to[k]] - v[from[k]]);
        correct(v, r, misses);
        for (int n = 0; n < N; n += 2) {
            noise.two(kick[n].x, kick[n].y), noise.two(kick[n].z, kick[n + 1].x);
            if (n + 1 < N) noise.two(kick[n + 1].y, kick[n + 1].z);
        }
        V free[N];
        for (int n = 0; n < N; n++) {
            V next = v[n] * all(kept) + kick[n] * (heat * root(w[n]));
            moved[n] = free[n] = (v[n] + next) * all(dt / 2), v[n] = next;
        }
        for (int turn = 0; turn < 3; turn++) {  // Newton's method
            V now[3];
            for (int k = 0; k < 3; k++) {
                now[k] = r[k] + moved[to[k]] - moved[from[k]];
                misses[k] = .5f * (dot(now[k], now[k]) - block.squares[k]);
            }
            correct(moved, now, misses);
        }
        for (int n = 0; n < N; n++) {
            const Atoms& atoms = block.atoms[n];
            scatter(moved[n], [&](int l, Row row) {
                if (atoms[l] >= 0) addRow(positions[atoms[l]], row);
            });
            scatter(v[n] + (moved[n] - free[n]) * all(1 / dt), [&](int l, Row row) {
                if (atoms[l] >= 0) velocities[atoms[l]] = Vec3(row[0], row[1], row[2]);
            });
        }
    }

public:
    using Plain::Plain;

    void initialize(const System& system, const LangevinMiddleIntegrator& integrator) override {
        Plain::initialize(system, integrator);
        vector<std::map<int, double>> held(system.getNumParticles());
        for (int n = 0, i, j; n < system.getNumConstraints(); n++) {
            double length;
            system.getConstraintParameters(n, i, j, length);
            held[i][j] = held[j][i] = length;
        }
        vector<bool> taken(held.size());
        for (size_t most : {3, 2, 1, 0})
            for (int i = 0; i < system.getNumParticles(); i++) {
                plain |= held[i].size() > 3 || system.getParticleMass(i) == 0;
                if (plain || taken[i] || held[i].size() != most) continue;
                vector<int> atoms{i};
                for (auto [j, length] : held[i]) atoms.push_back(j);
                bool closed = most == 2 && held[atoms[1]].count(atoms[2]);
                vector<Block>& own = closed ? triangles : stars;
                if (own.empty() || own.back().count == LANES) {
                    own.emplace_back();
                    for (Atoms& each : own.back().atoms) each.fill(-1);
                }
                Block& block = own.back();
                int l = block.count++;
                for (size_t n = 0; n < atoms.size(); n++) {
                    plain |= n && held[atoms[n]].size() != 1u + closed;
                    taken[block.atoms[n][l] = atoms[n]] = true;
                    block.mobility[n][l] = 1 / system.getParticleMass(atoms[n]);
                    if (n) block.squares[n - 1][l] = pow(held[i][atoms[n]], 2);
                }
                if (closed) block.squares[2][l] = pow(held[atoms[1]][atoms[2]], 2);
            }
    }

    // The keys of each step come from OpenMM's own generator, so its seeds and checkpoints still hold.
    void execute(ContextImpl& context, const LangevinMiddleIntegrator& integrator) override {
        if (plain) return Plain::execute(context, integrator);
        auto key = [] { return unsigned(SimTKOpenMMUtilities::getUniformlyDistributedRandomNumber() * 0xffffffff); };
        Noise noise{Bits(COUNTING) + key(), key()};
        double dt = integrator.getStepSize(), kept = exp(-dt * integrator.getFriction());
        double heat = sqrt(BOLTZ * integrator.getTemperature() * (1 - kept * kept));
        ReferencePlatform::PlatformData& data = dataOf(context);
        for (const Block& block : stars) advance<false>(block, data, noise, dt, kept, heat);
        for (const Block& block : triangles) advance<true>(block, data, noise, dt, kept, heat);
        data.time += dt, data.stepCount++;
    }
};
