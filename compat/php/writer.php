<?php

// Sends INCR for each key on standard input, and prints the reply or the error.
// Its argument is a file that makes the client, `$db`. ../python/writers.py runs it.

declare(strict_types=1);

// Debian's Predis is older than its PHP.
error_reporting(E_ALL & ~E_DEPRECATED);
require 'Predis/autoload.php';

$db = null;
while (($line = fgets(STDIN)) !== false) {
    try {
        if ($db === null) {
            require $argv[1];
        }
        echo json_encode($db->incr(rtrim($line))), "\n";
    } catch (Exception $error) {
        $db = null;
        echo json_encode($error->getMessage()), "\n";
    }
}
