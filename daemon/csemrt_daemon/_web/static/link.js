// The connection to the daemon, which pushes an overview every second.

const SILENCE_MS = 5000;
const RETRY_MS = 1000;

/** Call `onOverview` with each push, and `onLost` whenever they stop. Never gives up. */
export function watch(onOverview, onLost) {
  const address = new URL("api/v1/events", document.baseURI);
  address.protocol = address.protocol.replace("http", "ws");
  address.hash = "";
  let lastTime;

  function connect() {
    const socket = new WebSocket(address);
    let timer = setTimeout(drop, SILENCE_MS);

    // A cut cable or a frozen daemon closes nothing, so silence counts as a loss too.
    function drop() {
      clearTimeout(timer);
      socket.onmessage = socket.onclose = null;
      socket.close();
      onLost();
      setTimeout(connect, RETRY_MS);
    }

    socket.onclose = drop;
    socket.onmessage = ({ data }) => {
      const overview = JSON.parse(data);
      if (!overview.time || overview.time === lastTime) return; // the server answers, but the pipeline has stopped
      lastTime = overview.time;
      clearTimeout(timer);
      timer = setTimeout(drop, SILENCE_MS);
      onOverview(overview);
    };
  }

  connect();
}
