// Keeps one of Node's sockets open after a failed write.
//
// Node would destroy it, and with it whatever the peer had sent before it stopped listening.
import type net from 'node:net';

type Done = (error?: NodeJS.ErrnoException | null) => void;

/** `onError` gets the code of each failure, and Node takes the write for done. */
export function divertWriteErrors(raw: net.Socket, onError: (code: string) => void): void {
  const { _write: write, _writev: writev } = Object.getPrototypeOf(raw) as net.Socket;
  // A stream has one write under way at a time.
  let pending: Done;
  const done: Done = (error) => {
    if (error) onError(error.code ?? 'EIO');
    pending();
  };
  raw._write = (chunk, encoding, callback) => {
    pending = callback;
    write.call(raw, chunk, encoding, done);
  };
  raw._writev = (chunks, callback) => {
    pending = callback;
    writev?.call(raw, chunks, done);
  };
}

/** For a socket that is handed over. */
export function restoreWriteErrors(raw: net.Socket): void {
  const { _write, _writev } = Object.getPrototypeOf(raw) as net.Socket;
  Object.assign(raw, { _write, _writev });
}
