// The system calls behind Lua's io library, `require` and `print`.
import fs from 'node:fs';
import type { Wasm } from './wasm.js';

const MAX_OPEN = 256;
const MAX_LINE = 16_384;
/** As WASI numbers them. */
const ERRORS: Record<string, number | undefined> = {
  EACCES: 2,
  EBADF: 8,
  EEXIST: 20,
  EISDIR: 31,
  EMFILE: 33,
  ENOENT: 44,
  ENOSPC: 51,
  ENOTDIR: 54,
};
const EIO = 29;
const ENOSYS = 52;
/** As the C library numbers them. */
const FLAGS = { O_WRONLY: 1, O_RDWR: 2, O_CREAT: 64, O_EXCL: 128, O_TRUNC: 512, O_APPEND: 1024 };

type Import = (...args: never[]) => number;

function failure(code: string): Error {
  return Object.assign(new Error(code), { code });
}

function errorNumberOf(work: () => unknown): number {
  try {
    work();
    return 0;
  } catch (error) {
    return ERRORS[(error as NodeJS.ErrnoException).code ?? ''] ?? EIO;
  }
}

export class Files {
  /** The position in each open file. */
  private readonly positions = new Map<number, number>();
  private line = '';

  constructor(
    private readonly wasm: Wasm,
    private readonly allowed: boolean,
    private readonly print: (line: string) => void,
  ) {}

  imports(): Record<string, Import> {
    const remove = (_: number, path: number): number =>
      -errorNumberOf(() => fs.unlinkSync(this.pathAt(path)));
    return {
      __syscall_openat: (_: number, path: number, flags: number) => this.open(path, flags),
      __syscall_unlinkat: remove,
      __syscall_rmdir: (path: number) => -errorNumberOf(() => fs.rmdirSync(this.pathAt(path))),
      __syscall_renameat: (_: number, from: number, __: number, to: number) =>
        -errorNumberOf(() => fs.renameSync(this.pathAt(from), this.pathAt(to))),
      __syscall_dup3: (from: number, to: number) => this.reopen(from, to),
      __syscall_fcntl64: () => 0,
      __syscall_ioctl: () => -ENOSYS,
      __syscall_readlinkat: () => -ENOSYS,
      fd_read: (fd: number, parts: number, count: number, result: number) =>
        this.transfer(parts, count, result, (part) => this.move(fd, part, fs.readSync)),
      fd_write: (fd: number, parts: number, count: number, result: number) =>
        this.transfer(parts, count, result, (part) =>
          fd === 1 || fd === 2 ? this.say(part) : this.move(fd, part, fs.writeSync),
        ),
      fd_seek: (fd: number, offset: bigint, whence: number, result: number) =>
        errorNumberOf(() => {
          const position = [0, this.positionIn(fd), fs.fstatSync(fd).size][whence] + Number(offset);
          this.wasm.bytes.writeBigUInt64LE(BigInt(position), result);
          this.positions.set(fd, position);
        }),
      fd_close: (fd: number) => errorNumberOf(() => this.positions.delete(fd) && fs.closeSync(fd)),
    };
  }

  close(): void {
    for (const fd of this.positions.keys()) errorNumberOf(() => fs.closeSync(fd));
    this.positions.clear();
  }

  private pathAt(pointer: number): Buffer {
    if (!this.allowed) throw failure('EACCES');
    return Buffer.from(this.wasm.textAt(pointer), 'latin1');
  }

  private positionIn(fd: number): number {
    const position = this.positions.get(fd);
    if (position === undefined) throw failure('EBADF');
    return position;
  }

  private open(path: number, given: number): number {
    let flags = 0;
    for (const [name, bit] of Object.entries(FLAGS))
      if (given & bit) flags |= fs.constants[name as keyof typeof FLAGS];
    let fd = -1;
    const error = errorNumberOf(() => {
      if (this.positions.size >= MAX_OPEN) throw failure('EMFILE');
      fd = fs.openSync(this.pathAt(path), flags);
      this.positions.set(fd, 0);
    });
    return error === 0 ? fd : -error;
  }

  /** Lua does this only to read a precompiled file again from its start. */
  private reopen(from: number, to: number): number {
    if (!this.positions.has(from) || !this.positions.has(to)) return -ENOSYS;
    this.positions.set(to, 0);
    return to;
  }

  private move(
    fd: number,
    part: Buffer,
    call: (fd: number, part: Buffer, start: number, length: number, position: number) => number,
  ): number {
    const position = this.positionIn(fd);
    const count = call(fd, part, 0, part.length, position);
    this.positions.set(fd, position + count);
    return count;
  }

  private transfer(
    parts: number,
    count: number,
    result: number,
    move: (part: Buffer) => number,
  ): number {
    const { bytes } = this.wasm;
    return errorNumberOf(() => {
      let total = 0;
      for (let at = parts; at < parts + 8 * count; at += 8) {
        const start = bytes.readUInt32LE(at);
        const part = bytes.subarray(start, start + bytes.readUInt32LE(at + 4));
        const moved = move(part);
        total += moved;
        if (moved < part.length) break;
      }
      bytes.writeUInt32LE(total, result);
    });
  }

  private say(part: Buffer): number {
    const lines = (this.line + part.toString('latin1')).split('\n');
    this.line = (lines.pop() as string).slice(0, MAX_LINE);
    for (const line of lines) this.print(line);
    return part.length;
  }
}
