<?php
// Publishes one event over AMQP, with a confirm.
//
//   composer require php-amqplib/php-amqplib    (or: apt install php-amqplib)
//   echo '{"type": "user.created", "id": "signup-7", "data": {"id": 7}}' | php publish.php acme

declare(strict_types=1);

require_once is_file('vendor/autoload.php') ? 'vendor/autoload.php' : 'PhpAmqpLib/autoload.php';

use PhpAmqpLib\Connection\AMQPStreamConnection;
use PhpAmqpLib\Message\AMQPMessage;

/** Returns once the broker has the event on disk, and throws otherwise. */
function publish(string $url, string $namespace, string $appId, string $event): void
{
    $broker = parse_url($url);
    $connection = new AMQPStreamConnection(
        $broker['host'],
        $broker['port'] ?? 5672,
        rawurldecode($broker['user'] ?? 'guest'),
        rawurldecode($broker['pass'] ?? 'guest'),
        rawurldecode(substr($broker['path'] ?? '', 1)) ?: '/',
    );
    $channel = $connection->channel();
    $channel->confirm_select();
    $channel->set_nack_handler(fn () => throw new RuntimeException('RabbitMQ refused the event'));
    $channel->set_return_listener(fn () => throw new RuntimeException('the event reached no queue'));

    $message = new AMQPMessage($event, [
        'delivery_mode' => AMQPMessage::DELIVERY_MODE_PERSISTENT,
        'message_id' => bin2hex(random_bytes(16)), // the id of an event that has none
    ]);
    $channel->basic_publish($message, "$namespace.events", $appId, mandatory: true);
    $channel->wait_for_pending_acks_returns(timeout: 10);
    $connection->close();
}

// In your own code, the event is json_encode(['type' => …, 'id' => …, 'data' => …]).
$event = stream_get_contents(STDIN);
publish(getenv('HOOKLADDER_AMQP_URL'), getenv('HOOKLADDER_NAMESPACE') ?: 'hookladder', $argv[1], $event);
