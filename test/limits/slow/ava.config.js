import usual from '../../../ava.config.js';

export default { ...usual, files: ['test/limits/slow/*.test.js'], timeout: '10m' };
