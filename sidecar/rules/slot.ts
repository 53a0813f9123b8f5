// A place in every stream's state that belongs to one feature or extension.

let count = 0;

/** Make one as a constant of a module, never for a resource: its index is taken for the life of the process. */
export class Slot<T> {
  readonly index = count++;
  /** Only ties the slot to the type of its value. */
  declare readonly value?: T;
}
