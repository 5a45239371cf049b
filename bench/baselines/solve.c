/* The same two-step, two-iterate solve as pff's, with the reference truss's sizes fixed at compile time. */
#include <math.h>

enum { LINKS = 14, WIDTH = 24 };
typedef struct { double x, y, z; } vec;
typedef struct { long from, to; vec rest; } span;
typedef struct {
    double inverse[LINKS][WIDTH];
    struct { long from, to; vec along; double per_m; } links[LINKS];
    span science, guide, roll;
    vec sights[3], target;
} model;

static vec add(vec a, vec b) { return (vec){a.x + b.x, a.y + b.y, a.z + b.z}; }
static vec sub(vec a, vec b) { return (vec){a.x - b.x, a.y - b.y, a.z - b.z}; }
static vec scale(double k, vec a) { return (vec){k * a.x, k * a.y, k * a.z}; }
static double dot(vec a, vec b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
static vec cross(vec a, vec b) { return (vec){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }
static vec at(const double *moved, long i) { return (vec){moved[i], moved[i + 1], moved[i + 2]}; }
static vec flexed(const span *s, const double *moved) { return add(s->rest, sub(at(moved, s->to), at(moved, s->from))); }
static vec apply(const vec *c, const double *y) { return add(add(scale(y[0], c[0]), scale(y[1], c[1])), scale(y[2], c[2])); }

static void step(const model *m, const double *misfit, double *restrict moved) {
    for (int j = 0; j < LINKS; j++)
#pragma omp simd
        for (int i = 0; i < WIDTH; i++) moved[i] += misfit[j] * m->inverse[j][i];
}

void solve(const model *m, long frames, const double *links, const double *sensors, double *restrict out) {
    for (; frames--; links += LINKS, sensors += 3, out += 5) {
        double moved[WIDTH] = {0}, misfit[LINKS], y[3], bent[3];
        step(m, links, moved);
        for (int j = 0; j < LINKS; j++) {
            vec u = sub(at(moved, m->links[j].to), at(moved, m->links[j].from));
            double first = dot(m->links[j].along, u) + 0.5 * m->links[j].per_m * dot(u, u);
            double x = first * m->links[j].per_m;
            misfit[j] = links[j] - (first - first * x * (0.5 - x * (0.5 - 0.625 * x)));
        }
        step(m, misfit, moved);

        vec guide = flexed(&m->guide, moved), v[3] = {flexed(&m->roll, moved), guide, guide}, rows[3], inverse[3];
        for (int i = 0; i < 3; i++) {
            rows[i] = cross(v[i], m->sights[i]);
            y[i] = sensors[i] - dot(m->sights[i], v[i]);
        }
        double k = 1 / dot(rows[0], cross(rows[1], rows[2]));
        for (int i = 0; i < 3; i++) inverse[i] = scale(k, cross(rows[(i + 1) % 3], rows[(i + 2) % 3]));
        vec first = apply(inverse, y);
        for (int i = 0; i < 3; i++) bent[i] = -0.5 * dot(cross(first, m->sights[i]), cross(first, v[i]));
        vec second = sub(first, apply(inverse, bent)), b = flexed(&m->science, moved);
        b = add(b, add(cross(second, b), scale(0.5, cross(first, cross(first, b)))));

        vec rest = m->science.rest;
        out[0] = b.x, out[1] = b.y, out[2] = b.z, out[3] = dot(m->target, b);
        out[4] = out[3] / sqrt(dot(b, b)) - dot(rest, m->target) / sqrt(dot(rest, rest));
    }
}
