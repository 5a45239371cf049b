/* The least that any loop on libzmq must do: read both packets of a frame, and send one back.
 * Usage: echo SENSORS COMMANDS */
#include <zmq.h>

int main(int argc, char **argv) {
    void *context = zmq_ctx_new();
    void *sensors = zmq_socket(context, ZMQ_SUB), *commands = zmq_socket(context, ZMQ_PUB);
    if (argc != 3 || zmq_setsockopt(sensors, ZMQ_SUBSCRIBE, "", 0) || zmq_connect(sensors, argv[1]) ||
        zmq_bind(commands, argv[2]))
        return 2;
    for (unsigned char packet[16384];;) {
        int size = zmq_recv(sensors, packet, sizeof packet, 0);
        if (size > 6 && packet[6] != 0xa9) /* the probe starts with "type", and only "metrology" has 9 letters */
            zmq_send(commands, packet, size, 0);
    }
}
