// The mesh's host names, for the test's own connections and, in /etc/hosts, for the programs.
import { chmodSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';

export class Names {
  #addresses = new Map([['localhost', '127.0.0.1']]);

  constructor(folder) {
    this.hostsFile = join(folder, 'hosts');
    this.resolverFile = join(folder, 'resolv.conf');
    writeFileSync(this.resolverFile, 'nameserver 127.0.0.1\n');
    this.#write();
    for (const file of [this.hostsFile, this.resolverFile]) chmodSync(file, 0o644);
  }

  add(address, ...names) {
    for (const name of names) this.#addresses.set(name, address);
    this.#write();
  }

  resolve(name) {
    const address = isIP(name) ? name : this.#addresses.get(name);
    if (!address) throw new Error(`the mesh has no host named ${name}`);
    return address;
  }

  #write() {
    const lines = [...this.#addresses].map(([name, address]) => `${address} ${name}\n`);
    writeFileSync(this.hostsFile, lines.join(''));
  }
}
