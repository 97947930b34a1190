// Generalised Born solvent with the radii of Hawkins, Cramer and Truhlar, as OpenMM's `HCT` builds it
// without salt, a cutoff or a surface term.
#pragma once
#include "broad.h"

namespace broad {
class Born : public ReferenceCalcCustomGBForceKernel {
    using Plain = ReferenceCalcCustomGBForceKernel;
    vector<F> charge, radius, scaled, near, born, overBorn, pull, slopes;
    vector<V> x, f;
    float screening;
    bool plain;

    static double numberAfter(const std::string& text, const std::string& name) {
        return std::stod(text.substr(text.find(name) + name.size()));
    }

public:
    using Plain::Plain;

    void initialize(const System& system, const CustomGBForce& force) override {
        Plain::initialize(system, force);
        plain = force.getNumComputedValues() != 2 || force.getNumEnergyTerms() != 2 ||
                force.getNonbondedMethod() != CustomGBForce::NoCutoff;
        if (plain) return;
        std::string name, formula, own;
        CustomGBForce::ComputationType type;
        force.getComputedValueParameters(1, name, formula, type);
        force.getEnergyTermParameters(0, own, type);
        if ((plain = formula != "1/(1/or-I)" || own.find("kappa=0;") == own.npos)) return;
        screening = -138.935485 * (1 / numberAfter(own, "soluteDielectric=") -
                                   1 / numberAfter(own, "solventDielectric="));
        int count = blocksFor(force.getNumParticles() + CHAINS - 1);
        charge.resize(count), radius.assign(count, all(.1f));
        scaled = born = overBorn = pull = charge;
        x.resize(count), slopes.resize(count * count * LANES);
        for (int i = 0; i < force.getNumParticles(); i++) {
            vector<double> p;
            force.getParticleParameters(i, p);
            lane(charge, i) = p[0], lane(radius, i) = p[1], lane(scaled, i) = p[2];
        }
        float most = 0;
        for (int i = 0; i < force.getNumParticles(); i++) most = std::max(most, lane(scaled, i));
        for (F own : radius) near.push_back(larger(own + most, all(2.2f * most))), near.back() *= near.back();
    }

    double execute(ContextImpl& context, bool wantsForces, bool wantsEnergy) override {
        if (plain) return Plain::execute(context, wantsForces, wantsEnergy);
        vector<Vec3>&positions = *dataOf(context).positions, &forces = *dataOf(context).forces;
        const int atoms = positions.size(), count = x.size();
        spreadOut(positions, x);
        f.assign(count, V{}), born.assign(count, F{});

        // What each atom i screens of all the others. The slope holds unless one lies within another.
        for (int i = 0; i < atoms; i += CHAINS) {
            const W here = three(x, i);
            const G s = three(scaled, i), s2 = s * s;
            for (int b = 0; b < count; b++) {
                G square = W(here[0] - x[b], here[1] - x[b], here[2] - x[b]).square();
                G over = inverseRoot(square), slope;
                if (!lanesOf(below(square.a, near[b]) | below(square.b, near[b]) | below(square.c, near[b]))) {
                    // Far apart, it is the sum of 2k/(2k + 1) (s/r)^(2k + 1)/r. The last term stands for the rest.
                    G over2 = over * over, y = s2 * over2, first = s * y * over2;
                    G sum = 2.f / 3 + y * (4.f / 5 + y * (6.f / 7 + y * (8.f / 9 + y * (10.f / 11 + y * 1.1f))));
                    G rate = -8.f / 3 - y * (24.f / 5 + y * (48.f / 7 + y * (80.f / 9 + y * (120.f / 11 + y * 16.f))));
                    born[b] += together(first * sum), slope = first * over2 * rate;
                } else {
                    G r = square * over, upper = r + s;
                    Mask on[CHAINS];  // and not itself, whose r is NaN
                    for (int m = 0; m < CHAINS; m++) on[m] = below(radius[b], upper[m]) & -int(i + m < atoms);
                    G lower = larger(radius[b], larger(r - s, s - r)), both = inverse(upper * lower);
                    G u = lower * both, l = upper * both, ln = logarithm(lower * u) * over;
                    G squares = .25f * (u - l) * (u + l), ratio = s2 * over;
                    born[b] += together(only(on, l - u + (r - ratio) * squares + .5f * ln));
                    slope = only(on, ((1.f + ratio * over) * squares - .5f * ln * over) * over);
                }
                for (int m = 0; m < CHAINS; m++) slopes[(i + m) * count + b] = slope[m];
            }
        }
        F energy{};
        for (int b = 0; b < count; b++) {
            overBorn[b] = 1.f / radius[b] - .5f * born[b], born[b] = 1.f / overBorn[b];
            F own = .5f * screening * charge[b] * charge[b] * overBorn[b];
            energy += own, pull[b] = -own * overBorn[b];
        }
        for (int i = 0; i < atoms; i += CHAINS) {
            const W here = three(x, i);
            const G q = screening * three(charge, i), size = three(born, i), quarter = -.25f * three(overBorn, i);
            V force[CHAINS];
            G drawn;
            for (int b = 0; b * LANES < i + CHAINS - 1; b++) {
                Mask on[CHAINS];
                for (int m = 0; m < CHAINS; m++) on[m] = before(i + m - b * LANES);
                W d(here[0] - x[b], here[1] - x[b], here[2] - x[b]);
                G square = d.square(), t = larger(square * quarter * overBorn[b], -30.f), fade = exponential(t);
                G over = inverseRoot(square + size * born[b] * fade);
                G term = only(on, q * charge[b] * over), steep = term * over * over, faded = steep * fade;
                G byBorn = faded * (.5f * t - .5f), push = steep - .25f * faded;
                energy += together(term), drawn = drawn + byBorn * born[b], pull[b] += together(byBorn * size);
                for (int m = 0; m < CHAINS; m++) force[m] += d[m] * push[m], f[b] -= d[m] * push[m];
            }
            for (int m = 0; m < CHAINS && i + m < atoms; m++)
                lane(pull, i + m) += total(drawn[m]), forces[i + m] += force[m].sum();
        }
        for (int b = 0; b < count; b++) pull[b] *= -.5f * born[b] * born[b];
        for (int i = 0; i < atoms; i++) {
            const V here = x[i / LANES].spread(i % LANES);
            V force;
            for (int b = 0; b < count; b++) {
                V push = (here - x[b]) * (pull[b] * slopes[i * count + b]);
                force += push, f[b] -= push;
            }
            forces[i] += force.sum();
        }
        for (int i = 0; i < atoms; i++) forces[i] += f[i / LANES].at(i % LANES);
        return total(energy);
    }
};
}  // namespace broad
