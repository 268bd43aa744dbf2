//! AF_XDP sockets, one worker for each queue, and the sending end of the hand-off.
