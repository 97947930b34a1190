// Replaces some kernels of the Reference platform. Each leaves to OpenMM's own what it cannot do.
#include "born.h"
#include "langevin.h"
#include "openmm/KernelFactory.h"
#include "pairs.h"

template <class Kernel>
struct Factory : KernelFactory {
    KernelImpl* createKernelImpl(std::string name, const Platform& platform, ContextImpl& context) const override {
        if constexpr (std::is_same_v<Kernel, Langevin>)
            return new Kernel(name, platform, dataOf(context));
        else
            return new Kernel(name, platform);
    }
};

template <class... Kernels>
static void replace() {
    Platform& platform = Platform::getPlatformByName("Reference");
    (platform.registerKernelFactory(Kernels::Name(), new Factory<Kernels>), ...);
}

extern "C" void registerPlatforms() {}
extern "C" void registerKernelFactories() { replace<Bonds, Angles, Torsions, Pairs, broad::Born, Langevin>(); }
