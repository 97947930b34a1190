// Bonds, angles and torsions.
#pragma once
#include "vectors.h"

// Terms of `N` atoms and `P` parameters. Spare lanes repeat a term with parameters of 0.
template <int N, int P>
class Terms {
    struct Block {
        array<Atoms, N> atoms;
        array<F, P> parameters{};
    };
    vector<Block> blocks;
    vector<Row> places, pushes;
    int count = 0;

public:
    void add(array<int, N> atoms, array<double, P> parameters) {
        if (count % LANES == 0) {
            blocks.emplace_back();
            for (int n = 0; n < N; n++) blocks.back().atoms[n].fill(atoms[n]);
        }
        for (int n = 0; n < N; n++) blocks.back().atoms[n][count % LANES] = atoms[n];
        for (int p = 0; p < P; p++) blocks.back().parameters[p][count % LANES] = parameters[p];
        count++;
        places.resize(std::max<size_t>(places.size(), 1 + *std::max_element(atoms.begin(), atoms.end())));
    }

    // `term(positions, parameters, forces)` returns the energies.
    template <class Term>
    double apply(ContextImpl& context, Term term) {
        vector<Vec3>&positions = *dataOf(context).positions, &forces = *dataOf(context).forces;
        for (size_t i = 0; i < places.size(); i++) places[i] = rowOf(positions[i], positions[0]);
        pushes.assign(places.size(), Row{});
        F energy{};
        for (const Block& block : blocks) {
            V x[N], f[N];
            for (int n = 0; n < N; n++) x[n] = gather([&](int l) { return places[block.atoms[n][l]]; });
            energy += term(x, block.parameters, f);
            for (int n = 0; n < N; n++) scatter(f[n], [&](int l, Row r) { pushes[block.atoms[n][l]] += r; });
        }
        for (size_t i = 0; i < places.size(); i++) addRow(forces[i], pushes[i]);
        return total(energy);
    }
};

struct Bonds : ReferenceCalcHarmonicBondForceKernel {
    using Plain = ReferenceCalcHarmonicBondForceKernel;
    using Plain::Plain;
    Terms<2, 2> terms;
    bool plain;

    void initialize(const System& system, const HarmonicBondForce& force) override {
        Plain::initialize(system, force);
        plain = force.usesPeriodicBoundaryConditions();
        for (int n = 0, i, j; n < force.getNumBonds(); n++) {
            double length, k;
            force.getBondParameters(n, i, j, length, k);
            terms.add({i, j}, {length, k});
        }
    }

    double execute(ContextImpl& context, bool forces, bool energy) override {
        if (plain) return Plain::execute(context, forces, energy);
        return terms.apply(context, [](V* x, auto& p, V* f) {
            V d = x[1] - x[0];
            F square = dot(d, d), over = inverseRoot(square), stretch = square * over - p[0];
            f[0] = d * (p[1] * stretch * over), f[1] = -f[0];
            return .5f * p[1] * stretch * stretch;
        });
    }
};

struct Angles : ReferenceCalcHarmonicAngleForceKernel {
    using Plain = ReferenceCalcHarmonicAngleForceKernel;
    using Plain::Plain;
    Terms<3, 2> terms;
    bool plain;

    void initialize(const System& system, const HarmonicAngleForce& force) override {
        Plain::initialize(system, force);
        plain = force.usesPeriodicBoundaryConditions();
        for (int n = 0, a, b, c; n < force.getNumAngles(); n++) {
            double angle, k;
            force.getAngleParameters(n, a, b, c, angle, k);
            terms.add({a, b, c}, {angle, k});
            plain |= angle > 3;  // single precision loses the sine of a straight angle
        }
    }

    // Abramowitz and Stegun's 4.4.46.
    static F arccosine(F c) {
        F x = absolute(c), sum = all(-.0012624911f);
        for (float a : {.0066700901f, -.0170881256f, .0308918810f, -.0501743046f, .0889789874f,
                        -.2145988016f, 1.5707963050f})
            sum = sum * x + a;
        sum *= root(larger(1.f - x, F{}));
        return c < 0 ? float(M_PI) - sum : sum;
    }

    double execute(ContextImpl& context, bool forces, bool energy) override {
        if (plain) return Plain::execute(context, forces, energy);
        return terms.apply(context, [](V* x, auto& p, V* f) {
            V a = x[0] - x[1], b = x[2] - x[1];
            F overA = inverseRoot(dot(a, a)), overB = inverseRoot(dot(b, b));
            a = a * overA, b = b * overB;
            F c = dot(a, b), bend = arccosine(c) - p[0];
            F pull = p[1] * bend * inverseRoot(larger(1.f - c * c, all(1e-8f)));
            f[0] = (b - a * c) * (pull * overA), f[2] = (a - b * c) * (pull * overB);
            f[1] = -(f[0] + f[2]);
            return .5f * p[1] * bend * bend;
        });
    }
};

// All the terms of one torsion make one Fourier series.
struct Torsions : ReferenceCalcPeriodicTorsionForceKernel {
    using Plain = ReferenceCalcPeriodicTorsionForceKernel;
    using Plain::Plain;
    static constexpr int ORDERS = 6;
    Terms<4, 2 * ORDERS + 1> terms;
    bool plain;

    void initialize(const System& system, const PeriodicTorsionForce& force) override {
        Plain::initialize(system, force);
        plain = force.usesPeriodicBoundaryConditions();
        std::map<array<int, 4>, array<double, 2 * ORDERS + 1>> series;
        for (int n = 0, a, b, c, d, order; n < force.getNumTorsions(); n++) {
            double phase, k;
            force.getTorsionParameters(n, a, b, c, d, order, phase, k);
            if (k == 0 || (plain |= order < 1 || order > ORDERS)) continue;
            auto& own = series[{a, b, c, d}];
            own[0] += k, own[2 * order - 1] += k * cos(phase), own[2 * order] += k * sin(phase);
        }
        for (auto& [atoms, own] : series) terms.add(atoms, own);
    }

    double execute(ContextImpl& context, bool forces, bool energy) override {
        if (plain) return Plain::execute(context, forces, energy);
        return terms.apply(context, [](V* x, auto& p, V* f) {
            V a = x[1] - x[0], b = x[2] - x[1], c = x[3] - x[2], m = cross(a, b), n = cross(b, c);
            F overM = inverseRoot(dot(m, m)), overN = inverseRoot(dot(n, n));
            F overB = inverseRoot(dot(b, b)), length = dot(b, b) * overB;
            F c1 = dot(m, n) * overM * overN, s1 = length * dot(a, n) * overM * overN;
            F cosine = c1, sine = s1, energy = p[0], slope{};
            for (int k = 1; k <= ORDERS; k++) {
                energy += p[2 * k - 1] * cosine + p[2 * k] * sine;
                slope += float(k) * (p[2 * k] * cosine - p[2 * k - 1] * sine);
                F next = cosine * c1 - sine * s1;
                sine = sine * c1 + cosine * s1, cosine = next;
            }
            f[0] = m * (slope * length * overM * overM), f[3] = n * (-slope * length * overN * overN);
            V shared = (f[3] * dot(c, b) - f[0] * dot(a, b)) * (overB * overB);
            f[1] = shared - f[0], f[2] = -shared - f[3];
            return energy;
        });
    }
};
