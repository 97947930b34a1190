// Arithmetic at any number of lanes. It is included once for each, after that width's `F`.
inline int blocksFor(int count) { return (count + LANES - 1) / LANES; }
inline float& lane(vector<F>& blocks, int i) { return reinterpret_cast<float*>(blocks.data())[i]; }

// Three vectors in step. One chain of dependent operations would leave the processor mostly idle.
constexpr int CHAINS = 3;
struct G {
    F a, b, c;
    G(F a, F b, F c) : a(a), b(b), c(c) {}
    G(F x = F{}) : a(x), b(x), c(x) {}
    G(float x) : G(all(x)) {}
    F operator[](int n) const { return n == 0 ? a : n == 1 ? b : c; }
};
template <class Make>
inline G chains(Make make) { return {make(0), make(1), make(2)}; }
#define OPERATOR(op) inline G operator op(const G& p, const G& q) { return {p.a op q.a, p.b op q.b, p.c op q.c}; }
#define UNARY(name) inline G name(const G& p) { return {name(p.a), name(p.b), name(p.c)}; }
#define BINARY(name) inline G name(const G& p, const G& q) { return {name(p.a, q.a), name(p.b, q.b), name(p.c, q.c)}; }
OPERATOR(+) OPERATOR(-) OPERATOR(*) BINARY(larger) BINARY(doubled)
UNARY(rounded) UNARY(inverse) UNARY(roughInverseRoot) UNARY(exponentOf)
inline G only(const Mask* kept, const G& p) { return {only(kept[0], p.a), only(kept[1], p.b), only(kept[2], p.c)}; }
inline F together(const G& p) { return p.a + p.b + p.c; }

template <class T>
inline T inverseRoot(T x) {
    T y = roughInverseRoot(x);
    return y * (1.5f - .5f * x * y * y);
}

inline G exponential(G x) {
    G twos = rounded(x * float(M_LOG2E)), r = x - twos * float(M_LN2);
    return doubled(1.f + r * (1.f + r * (.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120))))), twos);
}

template <class T>
inline T logarithm(T x) {
    T twos = exponentOf(x * float(M_SQRT2)), m = doubled(x, 0.f - twos);
    T t = (m - 1.f) * inverse(m + 1.f), s = t * t;
    return twos * float(M_LN2) + t * (2.f + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7))));
}

struct V {
    F x{}, y{}, z{};
    V operator+(const V& o) const { return {x + o.x, y + o.y, z + o.z}; }
    V operator-(const V& o) const { return {x - o.x, y - o.y, z - o.z}; }
    V operator-() const { return {-x, -y, -z}; }
    V operator*(F s) const { return {x * s, y * s, z * s}; }
    void operator+=(const V& o) { *this = *this + o; }
    void operator-=(const V& o) { *this = *this - o; }
    V spread(int l) const { return {all(x[l]), all(y[l]), all(z[l])}; }
    Vec3 at(int l) const { return Vec3(x[l], y[l], z[l]); }
    Vec3 sum() const { return Vec3(total(x), total(y), total(z)); }
};

struct W {
    G x, y, z;
    W(const V& a, const V& b, const V& c) : x(a.x, b.x, c.x), y(a.y, b.y, c.y), z(a.z, b.z, c.z) {}
    V operator[](int n) const { return {x[n], y[n], z[n]}; }
    G square() const { return x * x + y * y + z * z; }
};

inline F dot(const V& a, const V& b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
inline V cross(const V& a, const V& b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
