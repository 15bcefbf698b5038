"""Many ranks as threads of this process, for code that needs only `Links`."""

import pickle
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from queue import SimpleQueue


class ThreadLinks:
    def __init__(self, rank, queues):
        self.rank, self.size, self._queues = rank, len(queues), queues
        self.peers, self.messages, self.largest_message = set(), 0, 0

    def send_receive(self, outgoing, sources):
        for rank, message in outgoing.items():
            self._queues[rank][self.rank].put(pickled := pickle.dumps(message))
            self.peers.add(rank)
            self.messages, self.largest_message = self.messages + 1, max(self.largest_message, len(pickled))
        return [pickle.loads(self._queues[self.rank][source].get(timeout=60)) for source in sources]


def on_ranks(size, function):
    """Each rank's answer. No message may be left unread."""
    queues = [[SimpleQueue() for _ in range(size)] for _ in range(size)]
    with ThreadPoolExecutor(size) as pool:
        futures = [pool.submit(function, ThreadLinks(rank, queues)) for rank in range(size)]
        for future in wait(futures, return_when=FIRST_EXCEPTION).done:
            if future.exception():
                for queue in (queue for row in queues for queue in row):
                    queue.put(b"")  # which ends the others' waits
                future.result()
    assert all(queue.empty() for row in queues for queue in row)
    return [future.result() for future in futures]
