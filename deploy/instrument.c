/* A minimal instrument on libzmq alone: a starting point for real hardware.
 *
 *     cc -O2 -o instrument instrument.c -lzmq -lm
 *     pff run --sensors tcp://127.0.0.1:7701 --commands tcp://127.0.0.1:7702 &
 *     ./instrument tcp://127.0.0.1:7701 tcp://127.0.0.1:7702 5000
 *
 * Replace measure() with your gauges and move_to() with your delay line. Here the reference truss nods
 * and swells, so the true delay is known, and the program prints how far the loop was from it.
 */
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { LINKS = 14, PERIOD_NS = 1000000, PATIENCE_MS = 60000, MAX_PATH = 256, RAMP_NS = 50000000 };

typedef struct { double links_m[LINKS], delays_m[2], group_delays_m[2], roll_m, truth_m; } Readings;
typedef struct {
    double seq, t_ns, status, estimate_m, delay_m, rate_m_s, for_ns, path_step_ns, path_m[MAX_PATH];
    int path_points;
} Command;

/* ---- The hardware ---- */

static const double FIDUCIALS_M[6][3] = {
    {0, 0, 0}, {1.4, 0.55, -1.4}, {0, 0, -2.8}, {0, 10, -2.8}, {1.4, 9.45, -1.4}, {0, 10, 0}};
static const double GUIDES[2][3] = {{0, 0.02, 1}, {1, -0.03, 0}}, TARGET[3] = {0.1, -0.1, 1};

static double norm(double x, double y, double z) { return sqrt(x * x + y * y + z * z); }

/* The vector from fiducial i to j, turned about x, along a star's direction. */
static double delay(const double star[3], int i, int j, double angle) {
    const double *a = FIDUCIALS_M[i], *b = FIDUCIALS_M[j];
    double x = b[0] - a[0], y = b[1] - a[1], z = b[2] - a[2], c = cos(angle), s = sin(angle);
    return (star[0] * x + star[1] * (c * y - s * z) + star[2] * (s * y + c * z)) / norm(star[0], star[1], star[2]);
}

static Readings measure(int64_t seq) {
    double t_s = (double)seq * PERIOD_NS * 1e-9, angle = 1e-5 * sin(t_s), strain = 1e-7 * sin(3 * t_s);
    Readings now;
    int link = 0;
    for (int i = 0; i < 6; i++)
        for (int j = i + 1; j < 6; j++) {
            const double *a = FIDUCIALS_M[i], *b = FIDUCIALS_M[j];
            if (i != 0 || j != 5) now.links_m[link++] = strain * norm(b[0] - a[0], b[1] - a[1], b[2] - a[2]);
        }
    for (int k = 0; k < 2; k++) now.delays_m[k] = (1 + strain) * delay(GUIDES[k], 1, 4, angle);
    /* Optional, and NAN for none. A tracker's group delay is noisy, but does not change when it hops a fringe. */
    for (int k = 0; k < 2; k++) now.group_delays_m[k] = now.delays_m[k] + 100e-9 * (2.0 * rand() / RAND_MAX - 1);
    now.roll_m = (1 + strain) * delay(GUIDES[0], 0, 1, angle);
    now.truth_m = (1 + strain) * delay(TARGET, 0, 5, angle);
    return now;
}

static long solved;
static double worst_m, position_m;

static void move_to(double setpoint) { position_m = setpoint; }

static void grade(const Command *command) {
    if (command->status > 1) return;
    solved++;
    worst_m = fmax(worst_m, fabs(command->estimate_m - measure((int64_t)command->seq).truth_m));
}

/* ---- The setpoint ---- */

/* Where the delay line should be at instrument time t_ns. Call it as often as your servo runs.
 * Up to for_ns that is on the ramp. Then it is on the path, if there is one, and stops at its last point.
 * A ramp without a path stops too, so that the line cannot run away when commands no longer come. */
static double setpoint_m(const Command *command, int64_t t_ns) {
    double ahead_ns = fmax((double)t_ns, command->t_ns) - command->for_ns;
    if (ahead_ns <= 0 || command->path_points == 0 || !(command->path_step_ns > 0))
        return command->delay_m + command->rate_m_s * fmin(ahead_ns, RAMP_NS) * 1e-9;
    double along = ahead_ns / command->path_step_ns;
    if (along >= command->path_points) return command->path_m[command->path_points - 1];
    int point = (int)along;
    double before_m = point ? command->path_m[point - 1] : command->delay_m;
    return before_m + (command->path_m[point] - before_m) * (along - point);
}

/* ---- As much MessagePack as the protocol needs ---- */

static uint8_t *put_text(uint8_t *at, const char *text) { /* up to 31 characters */
    size_t size = strlen(text);
    *at++ = (uint8_t)(0xa0 | size);
    return (uint8_t *)memcpy(at, text, size) + size;
}

static uint8_t *put_bits(uint8_t *at, uint8_t tag, uint64_t bits) {
    *at++ = tag;
    for (int shift = 56; shift >= 0; shift -= 8) *at++ = (uint8_t)(bits >> shift);
    return at;
}

static uint8_t *put_double(uint8_t *at, double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return put_bits(at, 0xcb, bits);
}

static uint8_t *put_doubles(uint8_t *at, const double *values, int count) {
    *at++ = 0xdc, *at++ = (uint8_t)(count >> 8), *at++ = (uint8_t)count;
    for (int k = 0; k < count; k++) at = put_double(at, values[k]);
    return at;
}

static uint8_t *put_head(uint8_t *at, int keys, const char *type, int64_t seq, int64_t t_ns) {
    *at++ = (uint8_t)(0x80 | keys);
    at = put_text(put_text(at, "type"), type);
    at = put_bits(put_text(at, "seq"), 0xd3, (uint64_t)seq);
    return put_bits(put_text(at, "t_ns"), 0xd3, (uint64_t)t_ns);
}

typedef struct { const uint8_t *at, *end; } Reader;
typedef struct { double number; const uint8_t *text; uint64_t size, items; } Value;

static uint64_t take(Reader *in, int bytes) {
    uint64_t bits = 0;
    while (bytes--) bits = bits << 8 | (in->at < in->end ? *in->at++ : 0);
    return bits;
}

/* One value: a number, or `size` bytes of text, or the head of `items` further values. */
static Value next(Reader *in) {
    Value value = {NAN, NULL, 0, 0};
    int tag = (int)take(in, 1);
    if (tag < 0x80 || tag >= 0xe0) value.number = (int8_t)tag;
    else if (tag < 0xa0) value.items = (uint64_t)(tag & 15) * (tag < 0x90 ? 2 : 1);
    else if (tag < 0xc0) value.size = (uint64_t)tag & 31;
    else if (tag < 0xc4) return value; /* nil, false, true */
    else if (tag < 0xc7) value.size = take(in, 1 << (tag - 0xc4));
    else if (tag < 0xca) value.size = take(in, 1 << (tag - 0xc7)) + 1;
    else if (tag == 0xca) value.number = (union { uint32_t bits; float x; }){(uint32_t)take(in, 4)}.x;
    else if (tag == 0xcb) value.number = (union { uint64_t bits; double x; }){take(in, 8)}.x;
    else if (tag < 0xd0) value.number = (double)take(in, 1 << (tag - 0xcc));
    else if (tag < 0xd4) {
        int spare = 64 - (8 << (tag - 0xd0));
        value.number = (double)((int64_t)(take(in, 1 << (tag - 0xd0)) << spare) >> spare);
    } else if (tag < 0xd9) value.size = (1u << (tag - 0xd4)) + 1;
    else if (tag < 0xdc) value.size = take(in, 1 << (tag - 0xd9));
    else value.items = take(in, tag & 1 ? 4 : 2) * (tag < 0xde ? 1 : 2);
    if (value.size > (uint64_t)(in->end - in->at)) value.size = (uint64_t)(in->end - in->at);
    value.text = in->at, in->at += value.size;
    return value;
}

static int is(Value value, const char *text) {
    return value.size == strlen(text) && !memcmp(value.text, text, value.size);
}

enum Heard { SILENCE, OTHER, PONG, COMMAND };

/* Only a command replaces `*command`. */
static enum Heard parse(Reader in, Command *command) {
    enum Heard heard = OTHER;
    Command read = {0};
    for (uint64_t pairs = next(&in).items / 2; pairs && in.at < in.end; pairs--) {
        Value key = next(&in), value = next(&in);
        for (uint64_t inner = value.items; inner && in.at < in.end; inner--) {
            Value item = next(&in);
            inner += item.items;
            if (is(key, "path_m") && read.path_points < MAX_PATH) read.path_m[read.path_points++] = item.number;
        }
        if (is(key, "type")) heard = is(value, "command") ? COMMAND : is(value, "pong") ? PONG : OTHER;
        if (is(key, "seq")) read.seq = value.number;
        if (is(key, "t_ns")) read.t_ns = value.number;
        if (is(key, "status")) read.status = value.number;
        if (is(key, "estimate_m")) read.estimate_m = value.number;
        if (is(key, "delay_m")) read.delay_m = value.number;
        if (is(key, "rate_m_s")) read.rate_m_s = value.number;
        if (is(key, "for_ns")) read.for_ns = value.number;
        if (is(key, "path_step_ns")) read.path_step_ns = value.number;
    }
    if (heard == COMMAND) *command = read;
    return heard;
}

/* ---- The bus ---- */

static enum Heard receive(void *commands, long timeout_ms, Command *command) {
    uint8_t packet[16384];
    zmq_pollitem_t item = {commands, 0, ZMQ_POLLIN, 0};
    if (zmq_poll(&item, 1, timeout_ms) < 1) return SILENCE;
    int size = zmq_recv(commands, packet, sizeof packet, 0);
    return size < 1 || size > (int)sizeof packet ? OTHER : parse((Reader){packet, packet + size}, command);
}

static void send_frame(void *sensors, int64_t seq, int64_t t_ns) {
    Readings now = measure(seq);
    uint8_t packet[128 + 9 * LINKS], *end;
    end = put_doubles(put_text(put_head(packet, 4, "metrology", seq, t_ns), "links_m"), now.links_m, LINKS);
    zmq_send(sensors, packet, (size_t)(end - packet), 0);
    end = put_doubles(put_text(put_head(packet, 6, "guide", seq, t_ns), "delays_m"), now.delays_m, 2);
    end = put_doubles(put_text(end, "group_delays_m"), now.group_delays_m, 2);
    end = put_double(put_text(end, "roll_m"), now.roll_m);
    zmq_send(sensors, packet, (size_t)(end - packet), 0);
}

static int fail(const char *what, const char *why) { return fprintf(stderr, "%s: %s\n", what, why), 2; }

int main(int argc, char **argv) {
    int lockstep = argc == 5 && !strcmp(argv[4], "--lockstep"), linger_ms = 200;
    int queue = 20000; /* after a stall, all the frames that are due leave at once */
    if (argc != 4 && !lockstep) return fail("usage", "instrument SENSORS COMMANDS FRAMES [--lockstep]");
    void *context = zmq_ctx_new(), *sensors = zmq_socket(context, ZMQ_PUB), *commands = zmq_socket(context, ZMQ_SUB);
    zmq_setsockopt(sensors, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    zmq_setsockopt(sensors, ZMQ_SNDHWM, &queue, sizeof queue);
    zmq_setsockopt(commands, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    zmq_setsockopt(commands, ZMQ_SUBSCRIBE, "", 0);
    if (zmq_bind(sensors, argv[1])) return fail(argv[1], zmq_strerror(zmq_errno()));
    if (zmq_connect(commands, argv[2])) return fail(argv[2], zmq_strerror(zmq_errno()));

    Command command = {0};
    enum Heard heard;
    for (int waited_ms = 0; receive(commands, 20, &command) != PONG; waited_ms += 20) {
        if (waited_ms > PATIENCE_MS) return fail(argv[2], "no loop answers");
        zmq_send(sensors, "\x81\xa4type\xa4ping", 11, 0);
    }

    struct timespec due;
    clock_gettime(CLOCK_MONOTONIC, &due);
    long frames = atol(argv[3]);
    int commanded = 0;
    for (int64_t seq = 0; seq < frames; seq++) {
        int64_t t_ns = (int64_t)due.tv_sec * 1000000000 + due.tv_nsec;
        send_frame(sensors, seq, t_ns);
        due = (struct timespec){(t_ns + PERIOD_NS) / 1000000000, (t_ns + PERIOD_NS) % 1000000000};
        if (!lockstep) clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &due, NULL);
        while ((heard = receive(commands, lockstep ? PATIENCE_MS : 0, &command)) != SILENCE) {
            if (heard == COMMAND) commanded = 1, grade(&command);
            if (heard == COMMAND && lockstep) break;
        }
        if (lockstep && heard == SILENCE) return fail(argv[2], "the loop stopped answering");
        if (commanded) move_to(setpoint_m(&command, t_ns + PERIOD_NS));
    }

    printf("%ld frames sent, %ld solved, worst error %.3f pm\n", frames, solved, worst_m * 1e12);
    printf("the delay line ends %.3f nm from the fringe\n", fabs(position_m - measure(frames).truth_m) * 1e9);
    zmq_close(sensors), zmq_close(commands), zmq_ctx_term(context);
    return solved == 0;
}
