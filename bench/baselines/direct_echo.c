/* The floor: an echo that speaks ZeroMQ's wire protocol on plain sockets, for one peer over ipc, and checks nothing.
 * Usage: direct_echo SENSORS COMMANDS sleep|spin */
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static struct sockaddr_un address_of(const char *endpoint) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    strncpy(address.sun_path, endpoint + strlen("ipc://"), sizeof address.sun_path - 1);
    return address;
}

static void shake_hands(int stream, const char *kind) {
    unsigned char greeting[64] = "\xff\0\0\0\0\0\0\0\0\x7f\3\1NULL", ready[255] = "\4\x19\5READY\13Socket-Type\0\0\0\3";
    memcpy(ready + 24, kind, 3);
    send(stream, greeting, 64, 0);
    recv(stream, greeting, 64, MSG_WAITALL);
    send(stream, ready, 27, 0);
    recv(stream, ready, 2, MSG_WAITALL);
    recv(stream, ready, ready[1], MSG_WAITALL);
}

int main(int argc, char **argv) {
    if (argc != 4)
        return 2;
    struct sockaddr_un from = address_of(argv[1]), to = address_of(argv[2]);
    int sensors = socket(AF_UNIX, SOCK_STREAM, 0), listener = socket(AF_UNIX, SOCK_STREAM, 0);
    if (bind(listener, (void *)&to, sizeof to) || listen(listener, 1) || connect(sensors, (void *)&from, sizeof from))
        return 2;
    shake_hands(sensors, "SUB");
    int commands = accept(listener, 0, 0), flags = strcmp(argv[3], "spin") ? 0 : MSG_DONTWAIT;
    shake_hands(commands, "PUB");
    send(sensors, "\4\12\11SUBSCRIBE", 12, 0);

    static unsigned char inbox[65536];
    for (size_t end = 0;;) {
        ssize_t count = recv(sensors, inbox + end, sizeof inbox - end, flags);
        if (count == 0)
            return 0;
        end += count > 0 ? count : 0;
        unsigned char *frame = inbox; /* the probe's packets are under 256 bytes, so each has a header of two */
        for (size_t size; inbox + end - frame >= 2 && frame + (size = 2 + frame[1]) <= inbox + end; frame += size)
            if (frame[2 + 6] != 0xa9) /* a packet starts with "type", and only "metrology" has 9 letters */
                send(commands, frame, size, 0);
        end -= frame - inbox;
        memmove(inbox, frame, end);
    }
}
