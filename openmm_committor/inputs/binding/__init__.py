"""From a bound complex to its way out, its funnel, its unbound state and its descriptors."""
